"""Reading and writing files: text, tables, workbooks and HDF5."""
