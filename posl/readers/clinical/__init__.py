"""The formats of hospitals and of PhysioNet: HL7 v2, FHIR and WFDB."""
