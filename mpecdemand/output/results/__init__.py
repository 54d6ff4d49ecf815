"""The one results type, with its tests, its summary and its saved form."""
