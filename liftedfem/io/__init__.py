"""The files that users write and read: problems, tables and result folders."""
