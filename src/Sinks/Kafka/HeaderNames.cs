using System.Text;

namespace CdcService.Sinks.Kafka;

/// <summary>Keeps the names of the last record's headers in UTF-8, since the next record nearly always has the same ones.</summary>
internal sealed class HeaderNames
{
    private readonly (string? Text, byte[] Utf8)[] _names = new (string?, byte[])[16];

    public byte[] Of(string name, int place)
    {
        ref var known = ref _names[place % _names.Length];
        if (known.Text != name)
            known = (name, Encoding.UTF8.GetBytes(name));
        return known.Utf8;
    }
}
