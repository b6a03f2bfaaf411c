"""Test problems, written with the public interface alone."""
