"""Pictures for the manual, in files small enough to keep in the repository."""

import io
from pathlib import Path

from PIL import Image

COLORS = 128


def write_small(png: bytes, path: Path) -> None:
    """Write the picture with a palette, which takes about a third of the bytes."""
    image = Image.open(io.BytesIO(png)).convert("RGB")
    path.parent.mkdir(parents=True, exist_ok=True)
    image.quantize(COLORS, Image.Quantize.MAXCOVERAGE).save(path, optimize=True)
