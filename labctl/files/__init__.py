"""Reading files as people save them.

A damaged or ambiguous file is refused, with the reason.

- YAML: UTF-8, UTF-16, UTF-32 or cp1252, up to 2 MB. Numbers are as in YAML 1.2: `1e-5` is a number, and `010`
  is ten.
- Tables: commas, semicolons, tabs, bars or aligned spaces; decimal commas; `#` comments and title rows; a row
  of units; astropy's ECSV. Up to 20,000 rows.
- Numbers as text: a row, a column or a grid, spelt as tables are. A heading may state the unit.
- FITS: any `BITPIX`, scaled or compressed; `.gz` and `.bz2`; cubes; images in extensions. A complex array has
  a first axis of length 2 (real, imaginary), or extensions `NAME_RE` and `NAME_IM`.
- HDF5: datasets, named as `group/name`. Of their attributes, only `units`.
- PNG: grey images of 8 or 16 bits.
- TIFF: grey images with lossless compression or none; BigTIFF; ImageJ stacks. Row 0 is a viewer's top one.
- MATLAB 5 to 7.3: a struct's fields are `name.field`, and images are stacked along the last axis. `pixels`
  and planes still count from 0. Vectors are row-major, unlike MATLAB's, so save `reshape(map.', [], 1)`.
- NumPy: `.npy` and `.npz`, without pickles.

A list of frames may have up to 10 million exposures × pixels, an array 100 million values, and a detector
8,192 rows or columns.
"""
