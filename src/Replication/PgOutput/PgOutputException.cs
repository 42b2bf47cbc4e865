namespace CdcService.Replication.PgOutput;

/// <summary>The only exception that decoding throws: the bytes are truncated or malformed.</summary>
internal sealed class PgOutputException(string messageName, string field, int offset, string problem)
    : Exception($"Malformed pgoutput message {messageName}: field \"{field}\" at offset {offset} {problem}.")
{
    public string MessageName { get; } = messageName;

    public string Field { get; } = field;

    public int Offset { get; } = offset;
}
