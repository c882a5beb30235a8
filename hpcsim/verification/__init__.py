"""Cases with known answers, for `hpcsim verify`."""
