"""The bundled photograph."""

from pathlib import Path

PHOTOGRAPH = Path(__file__).with_name("astronaut.png")
