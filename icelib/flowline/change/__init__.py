"""What a flowline's year-to-year change says of its forcing: the record, the forced model, and the two stages."""
