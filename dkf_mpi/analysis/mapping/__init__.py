"""From readings alone to a map: chooses a sum of fields, fits it, smooths, and checks the outcome."""
