"""Drawing through a ComfyUI, AUTOMATIC1111, Forge, SD.Next or stable-diffusion.cpp server."""
