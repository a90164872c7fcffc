"""The public interface: specs, fits, comparisons, classifiers and extensions."""
