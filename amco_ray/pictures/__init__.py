"""People's pictures: reading, masking, cropping for the model, pasting back and writing."""
