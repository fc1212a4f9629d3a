"""Tiled contractions and reconstruction: arrays in, arrays out."""
