"""What stands between counts and contrast: cosmic rays, pixel gains, unseen flux and ghosts."""
