"""Aalto's reduced-order filter: an online stage of coarse size that accounts for the fine model."""
