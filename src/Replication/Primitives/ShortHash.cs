using System.Security.Cryptography;
using System.Text;

namespace CdcService.Replication.Primitives;

/// <summary>A hash that is short enough for a name on the server. It is stored, so it must never change.</summary>
internal static class ShortHash
{
    /// <summary>Returns twelve hex digits.</summary>
    public static string Of(params string[] texts)
    {
        var hash = SHA256.HashData(Encoding.UTF8.GetBytes(string.Join('\0', texts)));
        return Convert.ToHexStringLower(hash, 0, 6);
    }
}
