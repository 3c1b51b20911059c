"""Registered versions, their aliases and what is stored beside them."""
