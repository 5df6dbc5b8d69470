"""Point sources and their spectra from complex visibilities (Thiébaut, Soulez & Denis 2013)."""
