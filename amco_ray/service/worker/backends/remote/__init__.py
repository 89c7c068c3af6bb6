"""Drawing through an AUTOMATIC1111, Forge, SD.Next or stable-diffusion.cpp server."""
