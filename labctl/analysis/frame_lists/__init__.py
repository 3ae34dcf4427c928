"""Another program's frames, from the list that describes them to a measurement."""
