"""SD 1.5's full architecture with random weights, for the benchmarks that need its real size."""

from diffusers import AutoencoderKL, UNet2DConditionModel


def build_unet():
    return UNet2DConditionModel(sample_size=64, cross_attention_dim=768)


def build_vae():
    return AutoencoderKL(
        down_block_types=("DownEncoderBlock2D",) * 4,
        up_block_types=("UpDecoderBlock2D",) * 4,
        block_out_channels=(128, 256, 512, 512),
        layers_per_block=2,
        sample_size=512,
    )
