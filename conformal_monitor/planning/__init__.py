"""Aids for choosing an operating point. Nothing here is a certificate."""
