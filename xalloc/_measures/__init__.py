"""What users ask of a pool: shares, measures, designs and samples."""
