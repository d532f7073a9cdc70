"""Reading measured data: scattered points, sensors and curves in CSV, and fields in VTU."""
