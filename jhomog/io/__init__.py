"""Reads problem files, tables and arrays, and writes and reads stored fits."""
