"""Structure factors, single modes and excitation spectra."""
