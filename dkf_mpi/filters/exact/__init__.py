"""The Kalman filter with a dense covariance."""
