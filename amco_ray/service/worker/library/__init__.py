"""The models and LoRAs on a worker's disk, known from their headers and configs alone."""
