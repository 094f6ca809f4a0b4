"""All compiled code. It works on plain arrays, and speeds up NumPy code of the other layers."""
