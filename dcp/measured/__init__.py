"""Reading measured data: scattered points and sensors in CSV, and fields in VTU."""
