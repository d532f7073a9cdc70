"""Refusing a mesh that is faulty or too large, and finding where it stands for a curved shape."""
