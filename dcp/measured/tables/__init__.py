"""Reading the columns of a CSV file or a workbook."""
