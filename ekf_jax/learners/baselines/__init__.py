"""The rivals and yardsticks against which the filters are measured."""
