"""Device protocols, bench files, assembly and the safety guard."""
