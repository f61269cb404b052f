"""`Desk` publishes the market products, and `FileExporter` writes them to the market's folder."""

from sunvane_services.desk.file_export import FileExporter
from sunvane_services.desk.service import Desk

__all__ = ["Desk", "FileExporter"]
