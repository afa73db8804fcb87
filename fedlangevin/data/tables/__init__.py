"""The user's own table: from a file to a sheet, to cells, to columns, to features."""
