"""Meters and inverters over Modbus. Vendor signs and units end here."""
