"""Reading a data logger's file: its layout, its times and its channels."""
