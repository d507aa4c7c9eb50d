"""Users' files in and out: NumPy, MATLAB, SigMF and raw samples."""
