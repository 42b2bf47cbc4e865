namespace CdcService.Sinks.Formats.Registry;

/// <summary>A schema cannot be registered, however often that is tried. The message gives the cause and the fix.</summary>
internal sealed class SchemaRefusedException(string message, Exception? innerException = null) : Exception(message, innerException);
