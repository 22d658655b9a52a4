"""A variable's stored numbers: unpacking them, fill values, and files cut short."""
