"""What describes a photo comes back with it."""

import pytest
from PIL import ExifTags, Image, ImageCms, IptcImagePlugin, PngImagePlugin

from tests.builders import box_mask, noise, saved
from tests.service.harness import result

Tag, IFD = ExifTags.Base, ExifTags.IFD
PROFILE = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
COPYRIGHT = "© Musée 1974".encode()
XMP = b'<x:xmpmeta><rdf:Description tiff:Orientation="6" xmp:Rating="5"/></x:xmpmeta>'
MASK = saved(box_mask())


def scan(image_format):
    exif = Image.Exif()
    exif.update({Tag.Copyright: COPYRIGHT, Tag.Orientation: 6, Tag.ResolutionUnit: 2})
    exif.update({Tag.XResolution: 600, Tag.YResolution: 600})
    exif[IFD.Exif] = {Tag.DateTimeOriginal: "1974:05:01 12:00:00", Tag.ExifImageWidth: 9}
    exif[IFD.GPSInfo] = {ExifTags.GPS.GPSLatitudeRef: "N"}
    options = {"exif": exif.tobytes(), "icc_profile": PROFILE, "dpi": (600, 600)}
    return saved(noise(), image_format, **options)


@pytest.mark.parametrize("source", ["JPEG", "PNG", "WEBP", "TIFF", "HEIF", "AVIF"])
@pytest.mark.parametrize("output_format", ["png", "jpeg", "webp"])
@pytest.mark.parametrize("mask", [None, MASK], ids=["whole", "masked"])
def test_profile_resolution_and_exif_come_back(local, source, output_format, mask):
    picture, warnings = result(local.edit(scan(source), mask, output_format=output_format))
    exif = picture.getexif()
    assert (picture.info["icc_profile"], warnings) == (PROFILE, "")
    dpi = exif[Tag.XResolution] if output_format == "webp" else picture.info["dpi"][0]
    assert dpi == pytest.approx(600, abs=0.01)
    spoilt = source in ("TIFF", "AVIF")  # by Pillow, as it wrote the input
    assert exif[Tag.Copyright].encode("latin-1") == (b"?? Mus??e 1974" if spoilt else COPYRIGHT)
    assert exif.get_ifd(IFD.Exif) == {Tag.DateTimeOriginal: "1974:05:01 12:00:00"}
    assert exif.get_ifd(IFD.GPSInfo) == {ExifTags.GPS.GPSLatitudeRef: "N"}
    assert not {Tag.Orientation, Tag.StripOffsets, Tag.ImageWidth} & set(exif)


@pytest.mark.parametrize("output_format", ["png", "jpeg", "webp"])
def test_xmp_comes_back_without_its_orientation(local, output_format):
    picture, _ = result(local.edit(saved(noise(), "JPEG", xmp=XMP), output_format=output_format))
    assert picture.info["xmp"] == XMP.replace(b' tiff:Orientation="6"', b"")


def test_a_caption_and_a_comment_survive_a_trip_through_png(local):
    block = b"Photoshop 3.0\x008BIM\4\4\0\0\0\0\0\x08\x1c\x02\x78\0\3Zoo"
    extra = b"\xff\xed" + (len(block) + 2).to_bytes(2) + block
    png, _ = result(local.edit(saved(noise(), "JPEG", extra=extra, comment="Box 4"), MASK))
    jpeg, _ = result(local.edit(png.fp.getvalue(), MASK, output_format="jpeg"))
    assert IptcImagePlugin.getiptcinfo(jpeg) == {(2, 120): b"Zoo"}
    assert jpeg.info["comment"] == b"Box 4"


def test_a_pngs_text_and_gamma_come_back_or_are_missed_aloud(local):
    info = PngImagePlugin.PngInfo()
    info.add_text("Author", "写真館")
    info.add_text("Shelf", "12")
    info.add(b"gAMA", (100_000).to_bytes(4))
    picture, _ = result(local.edit(data := saved(noise(), pnginfo=info), MASK))
    assert (picture.text, picture.info["gamma"]) == ({"Author": "写真館", "Shelf": "12"}, 1)
    picture, warnings = result(local.edit(data, MASK, output_format="jpeg"))
    assert picture.getexif()[Tag.Artist].encode("latin-1").decode() == "写真館"
    assert "lost its colour space, text 'Shelf'" in warnings


@pytest.mark.parametrize("image_format", ["JPEG", "PNG", "WEBP"])
def test_damaged_exif_does_not_stop_a_repair(local, image_format):
    data = saved(noise(), image_format, exif=b"Exif\0\0torn and useless")
    assert result(local.edit(data, MASK))[0].size == (64, 64)


def test_a_private_text_tag_is_still_text_in_a_webp(local):
    private_tag = 0xC7FF
    exif = Image.Exif()
    exif[private_tag] = "shelf 12"
    data = saved(noise(), "JPEG", exif=exif.tobytes(), dpi=(300, 300))
    picture, _ = result(local.edit(data, output_format="webp"))
    assert picture.getexif()[private_tag] == "shelf 12"
