"""A CSV, TSV or Parquet file into groups, arms and rewards."""
