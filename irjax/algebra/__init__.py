"""Operations on Green's functions: free ones, the Dyson equation, convolution, moments."""
