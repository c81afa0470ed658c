"""The frequentist engine of bayesnuis: arrays in, arrays out. Internal; import ``bayesnuis`` instead."""
