"""Economic quantities, such as elasticities and markups, as variables of an estimator's model."""
