"""How the states and sensors are split into overlapping subsystems."""
