"""What is inferred of one real flowline: its survey, its calibrations, their forecasts and their scores."""
