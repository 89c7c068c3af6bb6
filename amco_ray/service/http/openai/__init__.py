"""The image routes in OpenAI's dialect."""
