"""Das and Moura's Consensus+Innovations Kalman filter: every agent estimates the whole field."""
