"""The mathematics of market shares, on NumPy arrays. Nothing here knows pandas or Pyomo.

In each market, consumer i has the integration weight w[i] and gets from product j the utility

    u[j, i] = delta[j] + sum_k x[j, k] * coefficients[k, i],

plus an extreme value error. The outside good has utility zero. The mean utility `delta` is common to all consumers,
and the nonlinear parameters `theta` decide their coefficients and any nesting. With P[j, i] for the probability that
i chooses j, the share of j is s[j] = sum_i w[i] * P[j, i].

Arrays come in two layouts. A *long* array has one row for each product of each market, as the products table does. A
*stacked* array belongs to one block of markets and has the shape (markets, products, ...), in which smaller markets
are padded. The large arrays are (markets, products, consumers), and one of their entries is called a *cell*. Formulas
in these modules are for one market, and the code applies them to every market of a block at once.

A good order of reading is:

1. `blocks` and `tastes`, which hold the data and turn theta into coefficients.
2. `choices` and `nested`, which give probabilities, shares and their derivatives; and `markets`, which runs them on
   all the blocks.
3. `inversion`, which finds the delta that gives the observed shares; and `mean_utilities`, which differentiates it
   in theta.
4. `tape` and `traced`, which differentiate any other function of the probabilities.
"""
