"""Files, frames and formulas. Anything goes in, and a sample comes out."""
