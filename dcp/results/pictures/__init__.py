"""Pictures of a result: fields rendered by PyVista, and graphs and frames drawn by Matplotlib."""
