"""The paper's components: LMS and NLMS filters, which adapt at every sample."""
