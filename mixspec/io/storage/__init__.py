"""Write fits and results to disk, and open fits again."""

from mixspec.io.storage.archive import load_archive, save_archive

__all__ = ["load_archive", "save_archive"]
