"""Results: saving, loading, tables and pictures."""
