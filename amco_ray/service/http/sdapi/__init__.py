"""The image routes in AUTOMATIC1111's dialect."""
