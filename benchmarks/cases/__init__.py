"""Problems with independent true values, which the benchmarks and the tests share."""
