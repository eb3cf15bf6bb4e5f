"""The mathematics of batchjax: pure JAX, arrays in and arrays out. Not a public interface."""
